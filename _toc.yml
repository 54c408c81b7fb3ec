format: jb-book
root: book/foundations/laplace
chapters:
  - file: book/guide/extending
  - file: book/reference/ledger
  - file: book/reference/corrections
  - file: book/reference/notation
  - file: book/reference/bibliography
