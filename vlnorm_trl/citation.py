"""The paper that this package implements."""

PAPER_ID = "2509.07558"
PAPER_TITLE = "VL Norm: Rethink Loss Aggregation in RLVR"
BIBTEX = """\
@article{he2025vlnorm,
  title   = {{VL Norm: Rethink Loss Aggregation in RLVR}},
  author  = {Zhiyuan He and Xufang Luo and Yike Zhang and Yuqing Yang and Lili Qiu},
  journal = {arXiv preprint arXiv:2509.07558},
  year    = {2025}
}"""
