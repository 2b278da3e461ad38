# Only what sidecars need: for a region without a site, or a second namespace of one with a site.
site:
  enabled: false
