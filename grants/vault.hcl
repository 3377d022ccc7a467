# On both Vaults, with the same role ID and secret ID:
#   vault policy write failover-monitor vault.hcl
#   vault write auth/approle/role/failover-monitor token_policies=failover-monitor \
#     token_no_default_policy=true token_ttl=1m secret_id_ttl=0 secret_id_num_uses=0
# Every readiness check logs in, so the secret ID must not be limited in uses.

# The monitor gives each token back at once.
path "auth/token/revoke-self" {
  capabilities = ["update"]
}

# Only for references such as ${vault:secret/failover#cloudflare_token}.
path "secret/data/failover" {
  capabilities = ["read"]
}
