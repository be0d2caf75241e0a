"""The HS-MS problem. Start reading at ``pipeline``, which names the stages in order."""
