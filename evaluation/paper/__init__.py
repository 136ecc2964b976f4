"""The paper's Section VII, worked out again."""
