# Envoy asks capgate with ext_authz over HTTP, repeating the request's own method and target.
# Set proxy = "envoy" and sends_body = true under [forward_auth].
static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: 8080}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: front
                use_remote_address: true
                route_config:
                  request_headers_to_remove: [x-hearthnet-token, authorization]
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      routes: [{match: {prefix: /}, route: {cluster: service}}]
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      allowed_headers:
                        patterns: [{safe_regex: {regex: ".*"}}]
                      # Unless capgate has proxy = "envoy", these two would let a client choose what is judged.
                      disallowed_headers:
                        patterns: [{exact: x-forwarded-method}, {exact: x-forwarded-uri}]
                      # For routes that judge the body. capgate refuses one that is cut short.
                      with_request_body: {max_request_bytes: 1048576, allow_partial_message: true}
                      status_on_error: {code: ServiceUnavailable}
                      http_service:
                        server_uri: {uri: capgate, cluster: capgate, timeout: 5s}
                        authorization_response:
                          allowed_upstream_headers:
                            patterns: [{prefix: x-capgate-}]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: capgate
      load_assignment:
        cluster_name: capgate
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}}]}]
    - name: service
      load_assignment:
        cluster_name: service
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 7080}}}}]}]
