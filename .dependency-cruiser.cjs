const forbid = (name, from, to) => ({ name, severity: 'error', from: { path: from }, to: { path: to } });

module.exports = {
  forbidden: [
    { name: 'no-cycles', severity: 'error', from: {}, to: { circular: true } },
    forbid('proxy-meets-admin-only-in-the-catalog', '^proxy/', '^(admin|cli)/'),
    forbid('admin-meets-proxy-only-in-the-catalog', '^admin/', '^(proxy|cli)/'),
    forbid('shared-imports-no-plane', '^shared/', '^(proxy|admin|certs|cli)/'),
    forbid('certs-import-no-plane', '^certs/', '^(proxy|admin|cli)/'),
    forbid('wire-knows-no-tenants', '^proxy/wire/', '^(proxy/(?!wire/)|shared/(catalog|access))'),
    forbid('the-queue-knows-no-subject', '^admin/jobs/', '^admin/(?!jobs/|services\\.ts|servers/connections\\.ts)'),
    forbid(
      'the-client-loads-no-server-code',
      '^shared/client/',
      '^(shared/(?!client/|raw-json)|proxy/|admin/|certs/|cli/)',
    ),
  ],
  options: { doNotFollow: { path: 'node_modules' }, tsPreCompilationDeps: true },
};
