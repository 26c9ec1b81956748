def snapshot(l,s): return {}
