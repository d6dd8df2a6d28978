import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Button } from './button.js';
import { Dialog, Done, openDialog } from './dialog.js';
import { Notice } from './states.js';

const MASK = '••••••••••••';
const COPIED_MS = 1500;

async function copyText(text: string): Promise<void> {
  if (navigator.clipboard) return navigator.clipboard.writeText(text);
  // Plain HTTP off localhost has only the old way.
  const fill = (event: ClipboardEvent): void => {
    event.clipboardData?.setData('text/plain', text);
    event.preventDefault();
  };
  document.addEventListener('copy', fill, { once: true });
  document.execCommand('copy');
}

interface CodeProps {
  /** What it is, for the names of its buttons. */
  label: string;
  text: string;
  /** The part of `text` that is masked until revealed. Copying gives it all. */
  secret?: string;
}

export function Code({ label, text, secret }: CodeProps): VNode {
  const [revealed, setRevealed] = useState<string>();
  const [copied, setCopied] = useState(false);
  const masked = secret && text.includes(secret) && revealed !== secret;
  const copy = async (): Promise<void> => {
    await copyText(text);
    setCopied(true);
    setTimeout(() => setCopied(false), COPIED_MS);
  };
  return (
    <figure class="code" aria-label={label}>
      <div class="code-actions">
        {secret && text.includes(secret) && (
          <Button
            kind="quiet"
            icon={masked ? 'show' : 'hide'}
            label={`${masked ? 'Reveal' : 'Hide'} ${label}`}
            onClick={() => setRevealed(masked ? secret : undefined)}
          />
        )}
        <Button
          kind="quiet"
          icon={copied ? 'check' : 'copy'}
          label={copied ? 'Copied' : `Copy ${label}`}
          onClick={copy}
        />
      </div>
      <pre>{masked ? text.replaceAll(secret, MASK) : text}</pre>
    </figure>
  );
}

/** Shows secrets, by their labels, that the server will not give again. */
export function showOnce(title: string, secrets: Record<string, string>): void {
  openDialog(
    <Dialog title={title} wide>
      <div class="stack">
        <Notice tone="warn">You see this only once. Copy it to a safe place now.</Notice>
        {Object.entries(secrets).map(([label, secret]) => (
          <div key={label} class="field">
            <h3>{label}</h3>
            <Code label={label} text={secret} secret={secret} />
          </div>
        ))}
        <Done />
      </div>
    </Dialog>,
  );
}

export function showKeyOnce(title: string, key: { api_key: string; proxy_password: string }): void {
  showOnce(title, { 'API key': key.api_key, 'Proxy password': key.proxy_password });
}
