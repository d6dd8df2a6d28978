import type { ComponentChildren, VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { Brand } from '../ui/icon.js';

interface LobbyProps {
  title: string;
  text: string;
  children?: ComponentChildren;
  footer?: ComponentChildren;
}

/** A page outside any project. */
export function Lobby({ title, text, children, footer }: LobbyProps): VNode {
  useEffect(() => {
    document.title = 'Tenantry';
  }, []);
  return (
    <main class="entrance">
      <Brand />
      <div class="card card-body stack">
        <header class="heading">
          <div>
            <h1>{title}</h1>
            <p>{text}</p>
          </div>
        </header>
        {children}
      </div>
      {footer && <p class="muted">{footer}</p>}
    </main>
  );
}
