# cert-manager issues and renews the certificates. Whoever can use the issuer can name any site or
# the operator, so give it to Pando's namespace alone.
tls:
  issuerRef: {name: pando, kind: Issuer}
  # Every region's CA. In practice: --set-file tls.ca=ca.pem
  ca: |
    -----BEGIN CERTIFICATE-----
    ...
    -----END CERTIFICATE-----
