//go:build !unix

package upkeep

func checkOwner(string) error { return nil }
