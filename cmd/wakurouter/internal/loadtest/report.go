package loadtest

func writeReport(path string, r *result) error { return nil }
