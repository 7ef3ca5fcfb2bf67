"""Compiled loops, which take only arrays and numbers. The modules that call them give the equations.

They use the processor's vector instructions, through `simd.py`. `LANES` and `WIDE` are the numbers of values
in a vector, and `ROWS_AHEAD` is the number of rows by which memory is fetched before it is needed.
"""
