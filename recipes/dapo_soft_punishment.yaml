# The paper's full DAPO with soft punishment
extends: dapo
soft_punishment_tokens: 2048
