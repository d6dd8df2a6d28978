import { Dialog, openDialog } from './dialog.js';
import { Warnings } from './states.js';

/** Passes a reply on, and keeps any warnings of it on the screen until they are dismissed. */
export async function warned<Reply extends { warnings?: string[] }>(
  title: string,
  call: Promise<Reply>,
): Promise<Reply> {
  const reply = await call;
  if (reply.warnings?.length) {
    openDialog(
      <Dialog title={title}>
        <div class="stack">
          <Warnings warnings={reply.warnings} />
        </div>
      </Dialog>,
    );
  }
  return reply;
}
