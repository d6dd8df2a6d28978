import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { AdminButton } from '../../ui/button.js';
import { confirm, openDialog } from '../../ui/dialog.js';
import { Check, Field, TextArea } from '../../ui/fields.js';
import { Form } from '../../ui/form.js';
import { ActionRow, Card } from '../../ui/layout.js';
import { Loaded, Notice } from '../../ui/states.js';
import { RotateDialog } from '../connection/rotate.js';

export const NUMBERS = [
  ['query_timeout_ms', 'Query timeout (ms)', '0 is none.'],
  ['max_rows_per_query', 'Rows per query', 'Cuts results over HTTP.'],
  ['max_connections', 'Client connections', 'Per database and node.'],
  ['pool_size', 'Pool size', 'Backends per database and role.'],
  ['max_memory_mb', 'Memory (MB)', 'Past it, new keys are refused. None is evicted.'],
  ['max_keys', 'Keys', '0 is no limit.'],
  ['default_ttl', 'Default expiry (seconds)', 'For a key that is written without one. 0 is none.'],
  ['max_storage_mb', 'Storage (MB)', 'Per database. 0 is no limit.'],
] as const;

const SWITCHES = [
  ['limit_wire_rows', 'Limit rows on the wire too', 'A statement that gives more rows fails.'],
  ['allow_temp_objects', 'Allow temporary objects', 'Writers on tenants may make temporary tables and functions.'],
] as const;

type Patterns = Record<string, { ttl: number }>;

function patternsText(patterns: Patterns = {}): string {
  return Object.entries(patterns)
    .map(([pattern, { ttl }]) => `${pattern} ${ttl}`)
    .join('\n');
}

function readPatterns(text: string): Patterns {
  const entries = (text.match(/\S.*/g) ?? []).map((line) => {
    const [, pattern, ttl] = /^(.*\S)\s+(\d+)\s*$/.exec(line) ?? [];
    if (!pattern) throw new Error(`"${line}" must be a pattern and then its seconds, such as cache:* 300.`);
    return [pattern, { ttl: Number(ttl) }];
  });
  return Object.fromEntries(entries);
}

export function WorkspaceSettings({ id }: { id: string }): VNode {
  const { api, link } = useProject();
  const path = { id };
  const loading = useLoad(() => api.get('/workspaces/{id}/settings', { path }));
  const applies = ([name]: readonly [string, ...unknown[]]): boolean =>
    loading.data?.available_fields.includes(name) ?? false;
  const save = (values: FormValues): Promise<unknown> => {
    const numbers = NUMBERS.filter(applies).map(([name]) => [name, values.number(name)] as const);
    const switches = SWITCHES.filter(applies).map(([name]) => [name, values.checked(name)] as const);
    // Only what was edited, so that what someone else has changed meanwhile stays.
    const shown: Record<string, unknown> = loading.data?.settings ?? {};
    const edited = [...numbers, ...switches].filter(([name, value]) => value !== shown[name]);
    const body = Object.fromEntries(edited);
    const patterns = values.text('patterns');
    const changed = patterns !== patternsText(loading.data?.settings.patterns);
    return api.post('/workspaces/{id}/settings', {
      path,
      body: changed ? { ...body, patterns: readPatterns(patterns) } : body,
    });
  };
  const rotate = (): void =>
    openDialog(
      <RotateDialog name={id} rotate={(body) => api.post('/workspaces/{id}/rotate-password', { path, body })} />,
    );
  const remove = (): void =>
    confirm({
      title: `Delete ${id}?`,
      text: 'Its database and all versions of its schema are destroyed. This cannot be undone.',
      action: 'Delete workspace',
      confirmName: id,
      done: `Deleted ${id}`,
      onSubmit: () => api.delete('/workspaces/{id}', { path }).then(() => go(link('workspaces'))),
    });
  return (
    <>
      <Card title="Limits">
        <Loaded from={loading}>
          {({ settings, pending_deploy }) => (
            <Form action="Save" done="Settings saved" adminOnly onSubmit={save}>
              {pending_deploy && <Notice>Tenants get these settings with the next deployment.</Notice>}
              <div class="fields">
                {NUMBERS.filter(applies).map(([name, label, hint]) => (
                  <Field
                    key={`${name} ${settings[name]}`}
                    name={name}
                    label={label}
                    hint={hint}
                    type="number"
                    min={0}
                    defaultValue={settings[name]}
                    required
                  />
                ))}
              </div>
              {settings.patterns && (
                <TextArea
                  key={patternsText(settings.patterns)}
                  name="patterns"
                  label="Expiry by pattern"
                  hint="On each line a pattern and its seconds. The longest that matches a key counts."
                  placeholder="cache:* 300"
                  defaultValue={patternsText(settings.patterns)}
                />
              )}
              {SWITCHES.filter(applies).map(([name, label, hint]) => (
                <Check
                  key={`${name} ${settings[name]}`}
                  name={name}
                  label={label}
                  hint={hint}
                  defaultChecked={settings[name]}
                />
              ))}
            </Form>
          )}
        </Loaded>
      </Card>
      <Card flush>
        <ActionRow title="Rotate passwords" text="Replace the passwords of the workspace. Tenants keep theirs.">
          <AdminButton onClick={rotate}>Rotate passwords</AdminButton>
        </ActionRow>
        <ActionRow title="Delete this workspace" text="Possible once no tenant uses it.">
          <AdminButton kind="danger" onClick={remove}>
            Delete workspace
          </AdminButton>
        </ActionRow>
      </Card>
    </>
  );
}
