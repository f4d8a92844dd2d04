package enr

import (
	"encoding/binary"
	"slices"
)

const (
	// From shardBitsFrom shards on, a record holds a bit for each shard of the cluster, and no list.
	shardBitsFrom = 64
	shardBits     = 1024
)

// readShards takes bits lowest first, as nwaku and go-waku write them.
func (r *Record) readShards(found values) error {
	list, bits := found[keyShardList], found[keyShardBits]
	switch {
	case list != nil:
		if len(list) < 3 || len(list) != 3+2*int(list[2]) {
			return Refuse(Malformed, "the record's list of shards has the wrong length")
		}
		r.hasCluster, r.cluster = true, binary.BigEndian.Uint16(list)
		for shard := range slices.Chunk(list[3:], 2) {
			r.shards = append(r.shards, binary.BigEndian.Uint16(shard))
		}
		r.shards = slices.Compact(slices.Sorted(slices.Values(r.shards)))
	case bits != nil:
		if len(bits) != 2+shardBits/8 {
			return Refuse(Malformed, "the record's bits of shards have the wrong length")
		}
		r.hasCluster, r.cluster = true, binary.BigEndian.Uint16(bits)
		for shard := range uint16(shardBits) {
			if bits[2+shard/8]>>(shard%8)&1 == 1 {
				r.shards = append(r.shards, shard)
			}
		}
	}
	return nil
}

// encodeShards returns nil for no shards, since nwaku cannot read an empty list.
func encodeShards(cluster uint16, shards []uint16) values {
	shards = slices.Compact(slices.Sorted(slices.Values(shards)))
	value := binary.BigEndian.AppendUint16(nil, cluster)
	switch {
	case len(shards) == 0:
		return nil
	case len(shards) < shardBitsFrom:
		value = append(value, byte(len(shards)))
		for _, shard := range shards {
			value = binary.BigEndian.AppendUint16(value, shard)
		}
		return values{keyShardList: value}
	}
	value = append(value, make([]byte, shardBits/8)...)
	for _, shard := range shards {
		if shard < shardBits {
			value[2+shard/8] |= 1 << (shard % 8)
		}
	}
	return values{keyShardBits: value}
}
