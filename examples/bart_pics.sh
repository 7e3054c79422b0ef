#!/bin/sh
# BART's L1-wavelet reconstruction of a Cartesian scan, with maps:
#     examples/bart_pics.sh scan.h5 -o out.h5
# -S keeps the scale of the data, which g needs. Along a trajectory, add -t {trajectory}.
exec pico-recon recon "$@" --method-command "bart pics -S -l1 -r0.003 -i50 {kspace} {maps} {image}"
