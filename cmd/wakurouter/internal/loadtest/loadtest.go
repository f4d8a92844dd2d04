package loadtest

type Command struct{}
