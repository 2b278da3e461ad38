pando:
  image: pando:0.1.0
