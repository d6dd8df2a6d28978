/** The API's errors point to routes. Someone at a shell needs the command that calls each. */
const COMMANDS: [route: RegExp, command: string][] = [
  [/GET \/(projects|blueprints|deployments|members|servers|plans)(?= lists)/g, '$1 list'],
  [/GET \/apikeys/g, 'keys list'],
  [/GET \/invitations/g, 'members invitations'],
  [/GET \/regions/g, 'regions'],
  [/GET \/tenants\/([\w-]+)\/backups/g, 'tenants backups $1'],
  [/GET \/workspaces\/(\w+)\/diff/g, 'workspaces diff $1'],
  [/DELETE \/workspaces\/(\w+)\/diff\/([\w-]+)/g, 'workspaces dismiss $1 $2'],
  [/POST \/tenants\/([\w-]+)\/restore/g, 'tenants restore $1'],
  [/DELETE \/tenants\/([\w-]+)\?hard=true/g, 'tenants delete $1 --hard'],
  [/POST \/servers\/([\w-]+)\/drain/g, 'servers drain $1'],
  [/PATCH \/plans\/([\w-]+)/g, 'plans update $1'],
  [/PATCH \/members\/([\w-]+)/g, 'members update $1'],
  [/POST \/members/g, 'members invite'],
  [/POST \/deployments/g, 'deploy'],
  [/POST \/workspaces\b/g, 'workspaces create'],
  [/POST \/v1\/export/g, 'export'],
  [/POST \/v1\/query/g, 'query'],
];

export function withCommands(sentence: string): string {
  return COMMANDS.reduce((text, [route, command]) => text.replace(route, `\`tenantry ${command}\``), sentence);
}
