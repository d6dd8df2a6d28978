import type { VNode } from 'preact';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { openDialog } from '../../ui/dialog.js';
import { Icon } from '../../ui/icon.js';
import { Card, Page, Tabs } from '../../ui/layout.js';
import { Loaded } from '../../ui/states.js';
import { Badge } from '../../ui/values.js';
import { Connection } from '../connection/connection.js';
import { DeployDialog } from '../deployments/create.js';
import { Changes } from './changes.js';
import { Libraries } from './libraries.js';
import { Schema } from './schema.js';
import { WorkspaceSettings } from './settings.js';
import { Versions } from './versions.js';

export function WorkspacePage({ id, tab }: { id: string; tab?: string }): VNode {
  const { api, link } = useProject();
  const loading = useLoad(() => api.get('/workspaces/{id}', { path: { id } }), [tab]);
  const version = loading.data?.version;
  const actions = loading.data && (
    <>
      <a class="button" href={`${link('sql')}?workspace=${id}`}>
        <Icon name="terminal" /> Run SQL
      </a>
      {version && (
        <AdminButton kind="primary" icon="deploy" onClick={() => openDialog(<DeployDialog blueprint={id} />)}>
          Deploy
        </AdminButton>
      )}
    </>
  );
  const badge = loading.data && <Badge>{version ? `Version ${version}` : 'Control'}</Badge>;
  return (
    <Page parent="workspaces" title={id} badge={badge} actions={actions}>
      <Loaded from={loading}>
        {(workspace) => (
          <Tabs
            under={['workspaces', id]}
            current={tab}
            counts={{ changes: workspace.undeployed_changes }}
            tabs={{
              schema: workspace.database === 'Redis' ? <Libraries statements={workspace.schema} /> : <Schema id={id} />,
              changes: workspace.mode === 'tenant' && <Changes id={id} />,
              versions: workspace.mode === 'tenant' && <Versions name={id} />,
              connect: (
                <Card title="Connect" text="Point a client or your migration tool here.">
                  <Connection to={workspace} />
                </Card>
              ),
              settings: <WorkspaceSettings id={id} />,
            }}
          />
        )}
      </Loaded>
    </Page>
  );
}
