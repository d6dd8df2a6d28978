/**
 * The API's `error` is written for programmers, and may name routes and fields. The command and the dashboard
 * say the same to people, from the failure's `reason` and fields.
 */

import { TenantryError } from './error.js';
import { localTime } from './local-time.js';
import { plural } from './plural.js';

type Fields = Record<string, unknown>;

/** What the user calls a field of the request: a form's label, or a flag. */
export type FieldNamer = (field: string) => string | undefined;

const listed = (names: unknown): string => {
  const all = names as string[];
  return all.length > 5 ? `${all.slice(0, 5).join(', ')} and ${all.length - 5} more` : all.join(', ');
};

export const SENTENCES: Record<string, (fields: Fields) => string> = {
  no_such_project: ({ project }) => `You have no project "${project}"; check the name.`,
  invitation_required: () => 'Signing up here needs an invitation; ask an admin of your organization, or the operator.',
  email_taken: ({ email }) => `${email} has an account already; log in instead.`,
  oauth_managed: () => 'This key stands for a connected app; disconnect the app instead.',
  no_such_plan: ({ plan }) => `There is no plan "${plan}"; check the name.`,
  default_plan: () => 'The default plan cannot be deleted, but its limits can be changed.',
  no_such_blueprint: ({ blueprint }) => `This project has no blueprint "${blueprint}"; check the name.`,
  not_pending: () => 'That change is no longer pending; one that is in a version stays there.',
  undecided_data_steps: ({ note, data_steps }) =>
    `${note} Keep or dismiss ${(data_steps as unknown[]).length > 1 ? 'it and the others like it' : 'it'}, then deploy again.`,
  withdrawn_changes: () => 'Changes of a withdrawn version are pending again; keep, revert or dismiss each of them.',
  withdrawn_settings: ({ settings }) =>
    `A withdrawn version changed ${(settings as string[]).join(', ')}; set each such setting back, or set it again to keep it.`,
  no_such_deployment: () => 'This project has no such deployment; check its id.',
  no_such_import: () => 'This workspace has no such import; check its id.',
  no_such_backup: ({ tenant_id }) => `Tenant "${tenant_id}" has no such backup; choose one from its list.`,
  time_not_recoverable: ({ fault, window }) => {
    const { earliest, latest } = (window ?? {}) as { earliest?: string; latest?: string };
    if (!earliest || !latest) return 'The recovery window is empty until the first base backup has finished.';
    return `That time ${fault}; choose one from ${localTime(earliest, Math.ceil)} to ${localTime(latest)}.`;
  },
  no_such_server: () => 'There is no such server; check its id.',
  no_server_in_region: ({ region }) => `No shared server takes new databases in "${region}"; choose another region.`,
  server_in_use: ({ tenants, workspaces, branches }) =>
    `This server is in use (tenants: ${tenants}, workspaces: ${workspaces}, branches: ${branches}); drain it first.`,
  server_has_leftovers: () => 'The server is down and still holds leftovers; start it, or forget them by force.',
  server_has_old_copies: () =>
    'The server may still hold the old copies of its databases, with their last writes; forget them by force.',
  backups_failed: ({ failed }) => `${failed} of the backups failed; the others are kept.`,
  tenant_exists: ({ tenant_id }) => `This project has a tenant "${tenant_id}" already; choose another id.`,
  tenant_in_trash: ({ tenant_id }) => `Tenant "${tenant_id}" is in the trash; restore it, or delete it for good.`,
  tenant_failed: ({ tenant_id }) => `Tenant "${tenant_id}" could not be made; delete it for good and create it again.`,
  max_tenants: ({ max_tenants }) =>
    `The plan allows ${plural(Number(max_tenants), 'tenant')}, those in the trash included; delete one for good, or ask the operator for a larger plan.`,
  max_branches: ({ max_branches }) =>
    `This project has its ${plural(Number(max_branches), 'branch', 'branches')}, main included; delete one, or raise the project's limit.`,
  storage_quota: ({ storage_quota_gib }) =>
    `This project's branches are over their ${storage_quota_gib} GiB; free space, or raise the project's quota.`,
  blueprint_in_use: ({ deployed_to }) =>
    `Tenants still use this workspace's schema (${listed(deployed_to)}); delete them for good first.`,
  ddl_on_tenant: () => 'DDL not allowed on tenant databases. Change the schema in the workspace, then deploy it.',
  copy_over_http: () => 'COPY needs a database connection; use psql or a driver, or INSERT.',
  duplicate_column: ({ column }) => `Two columns are named "${column}"; rename one with AS.`,
  export_only_reads: () => 'An export only reads; run this statement as a query.',
  result_too_large: ({ limit }) => `The result is over ${limit}, and nothing was changed; add a LIMIT, or export it.`,
};

const FIELD_WORDS: Record<string, string> = {
  allowed_cidrs: 'Allowed addresses',
  invitation_token: 'Invitation',
  params: 'Parameters',
  query: 'SQL',
  scope_values: 'Scope',
  storage_quota_gib: 'Storage quota',
};

export function sentenceFor(error: Error, nameField: FieldNamer = () => undefined): string {
  if (!(error instanceof TenantryError) || error.reason === undefined) return error.message;
  if (error.reason !== 'invalid_input') return SENTENCES[error.reason]?.(error.body) ?? error.message;
  const problems = error.body.problems as { path: (string | number)[]; message: string }[];
  return problems.map(({ path, message }) => `${placeOf(path, nameField)} ${message.replace(/\.$/, '')}.`).join(' ');
}

/** `['allowed_cidrs', 1]` as "Allowed addresses (entry 2)". */
function placeOf([field = 'the request', ...inside]: (string | number)[], nameField: FieldNamer): string {
  const words = String(field).replaceAll('_', ' ');
  const name = nameField(`${field}`) ?? FIELD_WORDS[field] ?? words.charAt(0).toUpperCase() + words.slice(1);
  const steps = inside.map((step) => (typeof step === 'number' ? `entry ${step + 1}` : step.replaceAll('_', ' ')));
  return steps.length > 0 ? `${name} (${steps.join(', ')})` : name;
}
