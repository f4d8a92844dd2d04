package postgres

// MaxReads returns how many reads can run at once. A node starts no more queries than that, since
// further ones would wait here in the order of their coming, and not in fair turns.
func (b *Backend) MaxReads() int { return b.options.MaxConns - writerConns }
