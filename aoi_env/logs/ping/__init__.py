"""The output of `ping` and `fping`, in any language."""
