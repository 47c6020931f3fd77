"""The paper's two case studies, run again. docs/paper.md says how the paper is read."""
