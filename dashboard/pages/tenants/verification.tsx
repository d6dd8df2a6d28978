import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';
import { refresh } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { toast } from '../../ui/toast.js';
import { Badge, Time } from '../../ui/values.js';

export type Dump = Item<'/tenants/{id}/backups', 'backups'>;

const OUTCOMES = {
  completed: 'The backup restores',
  failed: 'The backup could not be restored',
  running: 'It is still being tried; the list will show the result',
};

/** How the trial restores of one backup's dumps went. */
export function Verified({ dumps }: { dumps: Dump[] }): VNode {
  const error = dumps.find(({ verify_error }) => verify_error)?.verify_error;
  if (error) {
    return (
      <>
        <Badge tone="bad">Failed</Badge> {error}
      </>
    );
  }
  const [oldest] = dumps.map(({ verified_at }) => verified_at ?? '').sort();
  if (!oldest) return <span class="muted">Not tried</span>;
  return (
    <>
      <Badge tone="good">Verified</Badge> <Time at={oldest} />
    </>
  );
}

export function VerifyButton({ id, dumps }: { id: string; dumps: Dump[] }): VNode {
  const { api } = useProject();
  const verify = async (): Promise<void> => {
    let outcome: keyof typeof OUTCOMES = 'completed';
    for (const { storage_path } of dumps) {
      const { status } = await api.post('/tenants/{id}/backups/verify', { path: { id }, body: { storage_path } });
      if (outcome !== 'failed' && status !== 'completed') outcome = status;
    }
    toast(OUTCOMES[outcome], outcome === 'failed' ? 'bad' : 'good');
    refresh();
  };
  return <AdminButton onClick={verify}>Verify</AdminButton>;
}
