package enr

import (
	"bytes"
	"encoding/binary"
)

// The first byte of an RLP item is one of these plus its length, if that is at most
// longestShort. Otherwise it gives the size of the length, which follows.
const (
	stringBase   = 0x80
	listBase     = 0xc0
	longestShort = 55
)

// item is one RLP string or list.
type item struct {
	encoded, content []byte
	isList           bool
}

// cutItem takes the first item off data. It accepts only the shortest encoding, so that
// a record has one form.
func cutItem(data []byte) (first item, rest []byte, ok bool) {
	if len(data) == 0 {
		return item{}, nil, false
	}
	if data[0] < stringBase {
		return item{encoded: data[:1], content: data[:1]}, data[1:], true
	}
	base := byte(stringBase)
	if data[0] >= listBase {
		base = listBase
	}
	head, size := 1, uint64(data[0]-base)
	if size > longestShort {
		if head += int(size - longestShort); head > len(data) {
			return item{}, nil, false
		}
		size, _ = decodeNumber(data[1:head], 8) // a padded length fails the comparison below
	}
	if size > uint64(len(data)-head) {
		return item{}, nil, false
	}
	end := head + int(size)
	first = item{encoded: data[:end], content: data[head:end], isList: base == listBase}
	return first, data[end:], bytes.Equal(first.encoded, encode(base, first.content))
}

func encode(base byte, content []byte) []byte {
	switch size := len(content); {
	case base == stringBase && size == 1 && content[0] < stringBase:
		return []byte{content[0]}
	case size <= longestShort:
		return append([]byte{base + byte(size)}, content...)
	}
	length := encodeNumber(uint64(len(content)))
	return append(append([]byte{base + longestShort + byte(len(length))}, length...), content...)
}

func encodeNumber(n uint64) []byte {
	return bytes.TrimLeft(binary.BigEndian.AppendUint64(nil, n), "\x00")
}

func decodeNumber(content []byte, maxBytes int) (n uint64, ok bool) {
	for _, b := range content {
		n = n<<8 | uint64(b)
	}
	return n, len(content) <= maxBytes
}
