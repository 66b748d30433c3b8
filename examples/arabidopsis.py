"""Ancestry of Iberian Arabidopsis against climate: section 6 of the LNDM paper.

Usage: arabidopsis.py [ath_accessions.csv]. Without a path, the file is downloaded.
The data are from Martínez-Minaya et al. (2019), Zenodo record 2552025, as kept in dirinla (GPL-2).
"""

import sys

import spatialcoda as sc

sites = sc.datasets.fetch_arabidopsis(*sys.argv[1:2])
mesh = sc.build_mesh(sites, max_edge=(40e3, 100e3), cutoff=30e3, offset=(10e3, 300e3))
field = sc.Matern(mesh, range=sc.PCRange(221e3, 0.25), sd=sc.PCSd(1, 0.01))
fits = sc.fit_types("gc1 + gc2 + gc3 + gc4 ~ scale(bio1) + scale(bio12)", sites, field=field)
print(sc.compare(fits).round(3).to_string())

best = fits["VIII"]
print(best.summary())
print("Per cent change in each ratio, for one sd of temperature (bio1) or rain (bio12):")
print(best.ratio_effects().round(3))

average_climate = {"bio1": sites.bio1.mean(), "bio12": sites.bio12.mean()}
area = sites.buffer(60e3)
shares = best.predict_raster(average_climate, resolution=5e3, boundary=area)
best.plot_maps(shares).savefig("arabidopsis.png", dpi=110)
