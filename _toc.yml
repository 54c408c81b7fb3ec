format: jb-book
root: book/intro
parts:
  - caption: Foundations
    chapters:
      - file: book/foundations/chains
      - file: book/foundations/mm1
      - file: book/foundations/laplace
  - caption: Batch queues
    chapters:
      - file: book/batch/equilibrium
      - file: book/batch/sojourn
      - file: book/batch/tandems
  - caption: Product forms
    chapters:
      - file: book/productform/automata
      - file: book/productform/perturbation
      - file: book/productform/reversal
  - caption: Blocking
    chapters:
      - file: book/blocking/ages
      - file: book/blocking/stability
      - file: book/blocking/buffers
  - caption: Modulated queues
    chapters:
      - file: book/modulated/building
      - file: book/modulated/elimination
      - file: book/modulated/solving
  - caption: Gated queues
    chapters:
      - file: book/gated/stability
      - file: book/gated/stage-length
      - file: book/gated/stage-size
      - file: book/gated/no-gate
  - caption: Fork-join queues
    chapters:
      - file: book/forkjoin/deterministic
      - file: book/forkjoin/ordered
  - caption: Conclusion
    chapters:
      - file: book/comparison
  - caption: Guide
    chapters:
      - file: book/guide/install
      - file: book/guide/first-steps
      - file: book/guide/commands
      - file: book/guide/teaching
      - file: book/guide/accuracy
      - file: book/guide/performance
      - file: book/guide/publishing
      - file: book/guide/extending
  - caption: Reference
    chapters:
      - file: book/reference/ledger
      - file: book/reference/corrections
      - file: book/reference/api
      - file: book/reference/notation
      - file: book/reference/bibliography
      - file: book/reference/subjects
