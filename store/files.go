package store

// The most files that a backend keeps open are all those of a 10 GB archive.
const leastOpenFiles, mostOpenFiles = 64, 4096

// OpenFiles is the process's limit on open files, and history's share of it. It serves the
// node's own packages, and programs have no need of it.
type OpenFiles struct {
	Limit int
	// Share leaves most of Limit for connections. FullShare is what a higher limit would give.
	Share, FullShare int
}

// ReadOpenFiles asks the operating system. Like OpenFiles, it is not for programs.
func ReadOpenFiles() OpenFiles { return OpenFilesUnder(openFileLimit()) }

// OpenFilesUnder gives the shares of any limit. Like OpenFiles, it is not for programs.
func OpenFilesUnder(limit int) OpenFiles {
	return OpenFiles{Limit: limit, Share: min(max(limit/4, leastOpenFiles), mostOpenFiles), FullShare: mostOpenFiles}
}
