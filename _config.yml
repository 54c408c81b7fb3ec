title: Response Times in Queues
author: The response-time-book developers
copyright: "2026"

# Give the repository's address here, and the site gains its source and launch buttons.
repository:
  url: ""
  branch: main

only_build_toc_files: true
exclude_patterns: [".*", "**/.*", _build, dist, notebooks, qlib, tests]

execute:
  execute_notebooks: cache
  timeout: 600
  stderr_output: error

bibtex_bibfiles: [book/references.bib]

parse:
  myst_enable_extensions: [amsmath, dollarmath, colon_fence, deflist]

sphinx:
  recursive_update: true # or html_theme_options below would wipe the theme's defaults
  extra_extensions:
    - sphinx_proof
    - sphinx_exercise
    - sphinx-mathjax-offline
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx.ext.githubpages
  local_extensions:
    site_assets: book/_ext
    ledger_pages: book/_ext
    chapter_notes: book/_ext
    finding_aids: book/_ext
  config:
    nb_ipywidgets_js: {} # no scripts from a CDN
    nb_merge_streams: true
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    html_theme_options: {navbar_persistent: []} # or a second search bar tops every page
    html_static_path: [book/_static]
    html_css_files: [custom.css]
    prf_realtyp_to_countertyp: # one count for all results
      {lemma: theorem, proposition: theorem, corollary: theorem, definition: theorem}
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    autodoc_typehints: none
    autodoc_member_order: bysource
    autodoc_default_options: {exclude-members: summary}
    default_role: code
    napoleon_use_ivar: true
    napoleon_use_rtype: false
    mathjax3_config:
      chtml: {scale: 0.92}
      tex:
        packages: {"[-]": [noundefined]} # an unknown macro becomes an error that tests can see
    suppress_warnings: [mystnb.unknown_mime_type, myst.domains] # plotly's JSON is for JupyterLab
