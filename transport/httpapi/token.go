package httpapi

import "fmt"

// SetToken replaces Config.Token, for the requests that begin from now on. It cannot remove one.
func (s *Server) SetToken(token string) error {
	if len(token) < MinTokenLength {
		return fmt.Errorf("the HTTP token needs at least %d characters", MinTokenLength)
	}
	s.newToken.Store(&token)
	return nil
}

func (s *Server) currentToken() string {
	if token := s.newToken.Load(); token != nil {
		return *token
	}
	return s.config.Token
}
