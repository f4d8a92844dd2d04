package light

type Subscribe struct{}

type Publish struct{}

type History struct{}
