# Single sign-on through oauth2-proxy, which needs --set-xauthrequest. docs/access.md has the steps.
# Only nginx's user may read this file, since whoever knows the secret can claim to be anyone.

auth_request /fdrstream-sign-on;
auth_request_set $fdrstream_user $upstream_http_x_auth_request_email;
auth_request_set $fdrstream_groups $upstream_http_x_auth_request_groups;

# These replace whatever the caller sent under the same names, and an empty one is left out.
proxy_set_header X-Forwarded-User $fdrstream_user;
proxy_set_header X-Forwarded-Groups $fdrstream_groups;
proxy_set_header X-Fdrstream-Proxy-Secret THE-SECRET;
