package main

import (
	"net/http"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/httpapi"
)

// mountAPI serves the node under /waku/. Shut the server down before the node.
func mountAPI(server *http.Server, mux *http.ServeMux, node *supervisor.Node, token string) error {
	handler, err := httpapi.NewHandler(node, httpapi.Config{Token: token})
	if err != nil {
		return err
	}
	mux.Handle("/waku/", http.StripPrefix("/waku", handler))
	server.RegisterOnShutdown(handler.Close) // or Shutdown would wait for the event streams
	return nil
}
