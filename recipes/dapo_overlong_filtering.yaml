# The paper's full DAPO with overlong filtering
extends: dapo
mask_truncated_completions: true
