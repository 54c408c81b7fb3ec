format: jb-book
root: book/intro
parts:
  - caption: Foundations
    numbered: 1
    chapters:
      - file: book/foundations/chains
      - file: book/foundations/arrivals
      - file: book/foundations/birth-death
      - file: book/foundations/laplace
      - file: book/foundations/mm1
      - file: book/foundations/mg1
      - file: book/foundations/phase-type
      - file: book/foundations/qbd
  - caption: Batch queues
    numbered: 1
    chapters:
      - file: book/batch/equilibrium
      - file: book/batch/sojourn
      - file: book/batch/tandems
  - caption: Product forms
    numbered: 1
    chapters:
      - file: book/productform/automata
      - file: book/productform/perturbation
      - file: book/productform/reversal
  - caption: Blocking
    numbered: 1
    chapters:
      - file: book/blocking/ages
      - file: book/blocking/stability
      - file: book/blocking/buffers
  - caption: Modulated queues
    numbered: 1
    chapters:
      - file: book/modulated/building
      - file: book/modulated/elimination
      - file: book/modulated/solving
  - caption: Gated queues
    numbered: 1
    chapters:
      - file: book/gated/stability
      - file: book/gated/stage-length
      - file: book/gated/stage-size
      - file: book/gated/no-gate
  - caption: Fork-join queues
    numbered: 1
    chapters:
      - file: book/forkjoin/deterministic
      - file: book/forkjoin/ordered
  - caption: Conclusion
    numbered: 1
    chapters:
      - file: book/comparison
  - caption: Guide
    chapters:
      - file: book/guide/install
      - file: book/guide/first-steps
      - file: book/guide/names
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
