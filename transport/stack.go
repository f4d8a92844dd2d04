package transport

// exchangeStack makes Go give a goroutine 8 KiB, in which a request is answered.
const exchangeStack = 5 << 10

// growStack has the caller's stack grow once, while it has few frames. Each request comes on a
// new goroutine, whose stack would else double again and again from deep in the decoder, and
// moving it costs by the frame.
//
//go:noinline
func growStack() {
	var room [exchangeStack]byte
	keep(&room)
}

//go:noinline
func keep(*[exchangeStack]byte) {}
