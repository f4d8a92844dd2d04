package serve

type Command struct{}

type ConfigCommand struct{}
