"""Local earthquake tomography: a velocity model, hypocentres and station terms from picks alone."""
