# The monitor has one role ID and one secret ID for both Vaults, so they are made here and not by
# Vault. Put in your two addresses, and leave VAULT_TOKEN unset: each Vault asks for an
# administrator's token. The last line prints what monitor.env needs.
#   role_id=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
#   secret_id=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
#   for address in https://vault.east.example.com https://vault.west.example.com; do (
#     export VAULT_ADDR="$address"
#     vault login -no-print || exit
#     vault auth list | grep -q '^approle/' || vault auth enable approle
#     vault policy write failover-monitor vault.hcl
#     vault write auth/approle/role/failover-monitor role_id="$role_id" token_policies=failover-monitor \
#       token_no_default_policy=true token_ttl=1m secret_id_ttl=0 secret_id_num_uses=0
#     printf %s "$secret_id" | vault write auth/approle/role/failover-monitor/custom-secret-id secret_id=-
#   ) done; printf 'VAULT_ROLE_ID=%s\nVAULT_SECRET_ID=%s\n' "$role_id" "$secret_id"
# Every readiness check logs in, so the secret ID must not be limited in uses.

# The monitor gives each token back at once.
path "auth/token/revoke-self" {
  capabilities = ["update"]
}

# Only for references such as ${vault:secret/failover#cloudflare_token}.
path "secret/data/failover" {
  capabilities = ["read"]
}
