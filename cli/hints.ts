type Fields = Record<string, unknown>;

/** The commands that lead out of a failure, by its `reason`, without the leading `tenantry`. */
export const WAYS_OUT: Record<string, (fields: Fields) => string[]> = {
  no_such_project: () => ['projects list'],
  email_taken: () => ['login'],
  login_required: () => ['login'],
  invitation_required: () => ['signup --invitation <token>'],
  no_such_member: () => ['members list'],
  already_member: ({ email }) => [`members update ${email} --role <role>`],
  no_such_invitation: () => ['members invitations'],
  no_such_key: () => ['keys list'],
  not_theirs: () => ['members access <email>'],
  plan_exists: ({ plan }) => [`plans update ${plan}`],
  no_such_plan: () => ['plans list'],
  default_plan: () => ['plans update default'],
  no_such_blueprint: () => ['blueprints list'],
  not_pending: ({ blueprint }) => [`workspaces diff ${blueprint}`],
  undecided_data_steps: ({ blueprint }) => [`workspaces diff ${blueprint}`, `workspaces keep ${blueprint} <id>`],
  withdrawn_changes: ({ blueprint }) => [`workspaces diff ${blueprint}`],
  withdrawn_settings: ({ blueprint }) => [`workspaces diff ${blueprint}`, `workspaces settings ${blueprint}`],
  no_such_version: ({ blueprint }) => [`blueprints versions ${blueprint}`],
  needs_as_written: ({ blueprint }) => [`deploy ${blueprint} --transactions as_written`],
  replay_failed: ({ blueprint }) => [`workspaces diff ${blueprint}`],
  no_such_deployment: () => ['deployments list'],
  no_such_backup: ({ tenant_id }) => [`tenants backups ${tenant_id}`],
  no_such_server: () => ['servers list'],
  no_server_in_region: () => ['regions'],
  server_in_use: ({ server_id }) => [`servers drain ${server_id}`],
  server_has_leftovers: ({ server_id }) => [`servers remove ${server_id} --force`],
  server_has_old_copies: ({ server_id }) => [`servers remove ${server_id} --force`],
  tenant_in_trash: ({ tenant_id }) => [`tenants restore ${tenant_id}`, `tenants delete ${tenant_id} --hard`],
  tenant_failed: ({ tenant_id }) => [`tenants delete ${tenant_id} --hard`],
  only_database: () => ['tenants delete <id>'],
  database_removed: ({ blueprint }) => [`tenants add-database <id> ${blueprint}`],
  max_tenants: () => ['tenants delete <id> --hard'],
  blueprint_in_use: () => ['tenants delete <id> --hard'],
  ddl_on_tenant: () => ['deploy <blueprint>'],
  copy_over_http: () => ['connect', 'export'],
  export_only_reads: () => ['query'],
  result_too_large: () => ['export'],
};

export function hintFor(reason: string | undefined, fields: Fields): string | undefined {
  const commands = reason ? WAYS_OUT[reason]?.(fields) : undefined;
  return commands && `Try ${commands.map((command) => `\`tenantry ${command}\``).join(' or ')}.`;
}
