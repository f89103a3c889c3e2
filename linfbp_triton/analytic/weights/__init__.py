"""Weight a scan's rays, so that FBP counts each line once."""
