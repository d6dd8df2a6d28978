import type { VNode } from 'preact';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Code } from '../../ui/code.js';
import { Dialog } from '../../ui/dialog.js';
import { Loaded, Notice } from '../../ui/states.js';

export function VersionSql({ name, version }: { name: string; version: string }): VNode {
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
