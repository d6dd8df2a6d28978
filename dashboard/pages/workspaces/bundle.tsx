import type { VNode } from 'preact';
import { useRef } from 'preact/hooks';
import { download } from '../../lib/download.js';
import { plural } from '../../lib/format.js';
import { useProject } from '../../lib/project.js';
import { AdminButton, Button } from '../../ui/button.js';
import { Dialog, FormDialog, openDialog } from '../../ui/dialog.js';
import { Field } from '../../ui/fields.js';
import { Warnings } from '../../ui/states.js';
import { toast } from '../../ui/toast.js';

export function BundleButtons({ name }: { name: string }): VNode {
  const { api } = useProject();
  const save = async (): Promise<void> => {
    const { bundle, undeployed_changes } = await api.get('/blueprints/{name}/bundle', { path: { name } });
    download(`${name}.bundle.json`, 'application/json', `${JSON.stringify(bundle, undefined, 2)}\n`);
    if (undeployed_changes > 0) toast(`The bundle leaves out ${plural(undeployed_changes, 'pending change')}.`);
  };
  return (
    <>
      <Button onClick={save}>Download bundle</Button>
      <AdminButton onClick={() => openDialog(<LoadBundle name={name} />)}>Load bundle</AdminButton>
    </>
  );
}

function LoadBundle({ name }: { name: string }): VNode {
  const { api } = useProject();
  const file = useRef<File | undefined>(undefined);
  const load = async (): Promise<void> => {
    const bundle = await readBundle(file.current);
    const { versions, warnings } = await api.post('/workspaces/{id}/bundle', { path: { id: name }, body: { bundle } });
    const outcome = versions.length > 0 ? `Loaded ${plural(versions.length, 'version')}` : 'No version was missing';
    if (warnings.length === 0) return toast(outcome);
    openDialog(
      <Dialog title={outcome}>
        <div class="stack">
          <Warnings warnings={warnings} />
        </div>
      </Dialog>,
    );
  };
  return (
    <FormDialog title={`Load a bundle into ${name}`} action="Load" onSubmit={load}>
      <Field
        label="Bundle file"
        type="file"
        accept=".json,application/json"
        hint="The workspace gets the versions that it lacks. Tenants get them when you deploy."
        required
        onChange={(event) => {
          file.current = event.currentTarget.files?.[0];
        }}
      />
    </FormDialog>
  );
}

async function readBundle(file: File | undefined): Promise<Record<string, unknown>> {
  try {
    const document = JSON.parse((await file?.text()) ?? '');
    return { ...(document?.bundle ?? document) };
  } catch {
    throw new Error('That file is not a bundle; download one from the versions of a workspace.');
  }
}
