"""The only modules that use private names of TRL and transformers. tests/test_trl_hooks.py pins those names."""
