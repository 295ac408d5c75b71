"""The compiled power flow, which solves several outages at once, one per SIMD lane.

Ac nodes form a sparse system of 2 by 2 blocks with one fixed pattern. Converters, dc grids and dc
lines, with the nodes that they touch, form a small dense *tail* that is solved last in each step.
"""
