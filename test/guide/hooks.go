package main

import (
	"errors"
	"strings"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
)

// onlyMyApp is a value for Config.Hooks.
var onlyMyApp = actors.Hooks{Publish: func(request *messages.Publish) error {
	if !strings.HasPrefix(request.Message.ContentTopic, "/myapp/") {
		return errors.New("this node is for myapp")
	}
	return nil
}}
