"""The method of Cai, Chen and Xiao.

Section 3.1, the choice of configuration, is in `criterion`. Section 3.2, the estimate, is in `algorithm1`.
Section 5.1, the aggregated estimate, is in `aggregate`, and section 5.2, the number of terms, in `cross_validation`.
`fit` runs them in turn.
"""
