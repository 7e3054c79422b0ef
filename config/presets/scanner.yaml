# For the console: 12-bit pixels, with the attributes that scale and describe them.
output:
  format: scanner
