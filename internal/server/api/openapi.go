package api

import _ "embed"

//go:embed openapi.yaml
var openAPI string

func (s *Server) openAPIRoutes() []route {
	return []route{{pattern: "GET /openapi.yaml", handle: serveText("application/yaml", openAPI)}}
}
