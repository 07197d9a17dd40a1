# The paper's full DAPO with VL Norm, its best result
extends: dapo
aggregation: vl_norm
