package limit

import (
	"net/netip"
	"sync"
)

// ByAddress counts what each address holds. Loopback is exempt, since a local proxy makes every
// client come from there. The zero value holds nothing.
type ByAddress struct {
	mu   sync.Mutex
	held map[netip.Prefix]int64
}

// Take adds size to what an address holds, unless the sum would pass the limit.
func (b *ByAddress) Take(address netip.Addr, size, limit int64) bool {
	if size == 0 || !address.IsValid() || address.IsLoopback() {
		return true
	}
	network := NetworkOf(address)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.held == nil {
		b.held = map[netip.Prefix]int64{}
	}
	switch sum := b.held[network] + size; {
	case size > 0 && sum > limit:
		return false
	case sum == 0:
		delete(b.held, network)
	default:
		b.held[network] = sum
	}
	return true
}

// Release gives back what Take added.
func (b *ByAddress) Release(address netip.Addr, size int64) { b.Take(address, -size, 0) }
