package httpapi

import "github.com/prometheus/procfs"

// processUse is what the whole process has taken, which in an embedding program is more than the node.
type processUse struct {
	cpuSeconds    float64
	residentBytes int
}

// readProcess returns nil on a system without /proc. Prometheus's own collector would also count
// the open files, which on a crowded node costs too much for every second.
func readProcess() *processUse {
	self, err := procfs.Self()
	if err != nil {
		return nil
	}
	stat, err := self.Stat()
	if err != nil {
		return nil
	}
	return &processUse{stat.CPUTime(), stat.ResidentMemory()}
}
