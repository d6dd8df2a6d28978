import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { formatNumber } from '../../lib/format.js';
import { useLoad, usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton, Button } from '../../ui/button.js';
import { Code } from '../../ui/code.js';
import { Dialog, FormDialog, openDialog } from '../../ui/dialog.js';
import { TextArea } from '../../ui/fields.js';
import { Card } from '../../ui/layout.js';
import { Empty, Loaded, Notice } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { Badge, NameLink, Status, Time } from '../../ui/values.js';
import { warned } from '../../ui/warned.js';
import { DeployDialog } from '../deployments/create.js';
import { DeploymentTable } from '../deployments/list.js';
import { BundleButtons } from './bundle.js';

export function Versions({ name }: { name: string }): VNode {
  const { api } = useProject();
  const pages = usePages((query) => api.get('/blueprints/{name}/versions', { path: { name }, query }));
  const actions = (
    <>
      <BundleButtons name={name} />
      <Button onClick={() => openDialog(<Drift name={name} />)}>Check for drift</Button>
    </>
  );
  return (
    <>
      <Card title="Versions" actions={actions} flush>
        <PagedTable
          label="Versions"
          pages={pages}
          rows={(page) => page.versions}
          columns={[
            {
              title: 'Version',
              cell: ({ version, withdrawn, run }) => (
                <>
                  <strong>{version}</strong> {withdrawn && <Badge tone="warn">withdrawn</Badge>}{' '}
                  {run && <Badge>by command</Badge>}
                </>
              ),
            },
            { title: 'Statements', style: 'number', cell: ({ ddl_count }) => formatNumber(ddl_count) },
            { title: 'Tenants', style: 'number', cell: ({ deployed_to_count }) => formatNumber(deployed_to_count) },
            { title: 'Sealed', style: 'minor number', cell: ({ created_at }) => <Time at={created_at} /> },
            {
              title: 'Actions',
              style: 'actions',
              cell: ({ version, withdrawn }) =>
                version !== '1.0' && (
                  <>
                    <Button
                      label={`Show the SQL of ${version}`}
                      onClick={() => openDialog(<VersionSql name={name} version={version} />)}
                    >
                      SQL
                    </Button>
                    {version === pages.data?.latest && (
                      <AdminButton
                        label={`Withdraw ${version}`}
                        onClick={() => openDialog(<WithdrawDialog name={name} version={version} />)}
                      >
                        Withdraw
                      </AdminButton>
                    )}
                    {!withdrawn && (
                      <AdminButton
                        label={`Deploy ${version}`}
                        onClick={() => openDialog(<DeployDialog blueprint={name} version={version} />)}
                      >
                        Deploy
                      </AdminButton>
                    )}
                  </>
                ),
            },
          ]}
        />
      </Card>
      <Card title="Deployments" flush>
        <DeploymentTable blueprint={name} />
      </Card>
    </>
  );
}

function Drift({ name }: { name: string }): VNode {
  const { api, link } = useProject();
  const pages = usePages((query) => api.get('/blueprints/{name}/drift', { path: { name }, query }));
  return (
    <Dialog title="Each tenant’s schema against its version" wide>
      <Card flush>
        <PagedTable
          label="Drift"
          pages={pages}
          rows={(page) => page.tenants}
          empty={<Empty icon="database" title="No tenant uses this blueprint" />}
          columns={[
            {
              title: 'Tenant',
              cell: ({ tenant_id }) => <NameLink to={link('tenants', tenant_id)}>{tenant_id}</NameLink>,
            },
            { title: 'Version', style: 'minor', cell: ({ version }) => version },
            {
              title: 'Schema',
              cell: ({ drifted }) => <Status of={drifted === null ? 'unknown' : drifted ? 'drifted' : 'ok'} />,
            },
            {
              title: 'Differences',
              style: 'fill',
              cell: ({ error, differences }) => <pre>{error ?? differences.join('\n')}</pre>,
            },
          ]}
        />
      </Card>
    </Dialog>
  );
}

function VersionSql({ name, version }: { name: string; version: string }): VNode {
  const { api } = useProject();
  const sealed = useLoad(() => api.get('/blueprints/{name}/versions/{version}', { path: { name, version } }));
  return (
    <Dialog title={`${name} ${version}`} wide>
      <Loaded from={sealed}>
        {({ statements, settings, withdrawn, run, transactions }) => (
          <div class="stack">
            {withdrawn && <Notice tone="warn">This version is withdrawn, so no tenant runs it any more.</Notice>}
            {run && <Notice>Tenants get this version by a migration command, and not by these statements.</Notice>}
            {transactions === 'as_written' && <Notice>It commits where the workspace did.</Notice>}
            {statements.length > 0 ? (
              <Code label="SQL" text={statements.map((text) => `${text.replace(/;\s*$/, '')};`).join('\n\n')} />
            ) : (
              <p class="muted">It holds no statement.</p>
            )}
            <h3>Settings</h3>
            <Code
              label="settings"
              text={Object.entries(settings)
                .map(([setting, value]) => `${setting} = ${value}`)
                .join('\n')}
            />
          </div>
        )}
      </Loaded>
    </Dialog>
  );
}

function WithdrawDialog({ name, version }: { name: string; version: string }): VNode {
  const { api } = useProject();
  const withdraw = (values: FormValues): Promise<unknown> =>
    warned(
      'Some tenants take no version until you roll them back',
      api.post('/blueprints/{name}/versions/{version}/withdraw', {
        path: { name, version },
        body: { undo: values.optional('undo') },
      }),
    );
  return (
    <FormDialog
      title={`Withdraw ${name} ${version}?`}
      action="Withdraw"
      done={`Withdrew ${version}`}
      danger
      onSubmit={withdraw}
    >
      <p class="muted">No tenant runs it from now on, those that have it go back, and its changes are pending again.</p>
      <TextArea
        label="Undo"
        name="undo"
        hint="SQL that takes a tenant back. Without it, tenants go back only where no data is lost."
      />
    </FormDialog>
  );
}
