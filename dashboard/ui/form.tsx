import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { sentenceFor } from '../lib/api.js';
import { FormValues } from '../lib/form-values.js';
import { refresh } from '../lib/load.js';
import { AdminButton, Button } from './button.js';
import { Notice } from './states.js';
import { toast } from './toast.js';

interface FormProps {
  children: ComponentChildren;
  /** The text of its button. */
  action: string;
  danger?: boolean;
  adminOnly?: boolean;
  /** What to say once it has succeeded. */
  done?: string;
  onSubmit(values: FormValues): Promise<unknown>;
  onCancel?(): unknown;
  /** The text of that button. */
  cancel?: string;
}

/** A failure is shown in place, and what was typed stays. */
export function Form({
  children,
  action,
  danger,
  adminOnly,
  done,
  onSubmit,
  onCancel,
  cancel = 'Cancel',
}: FormProps): VNode {
  const [state, setState] = useState<{ busy?: boolean; problem?: string }>({});
  const submit = async (event: Event): Promise<void> => {
    event.preventDefault();
    const form = event.target as HTMLFormElement;
    setState({ busy: true });
    try {
      await onSubmit(new FormValues(form));
      setState({});
      refresh();
      if (done) toast(done);
    } catch (error) {
      const problem = sentenceFor(error as Error, (field) => labelOf(form, field));
      if (form.isConnected) setState({ problem });
      else toast(problem, 'bad');
    }
  };
  const Submit = adminOnly ? AdminButton : Button;
  return (
    <form class="stack" onSubmit={submit}>
      {children}
      {state.problem && <Notice tone="bad">{state.problem}</Notice>}
      <div class="form-actions">
        {onCancel && <Button onClick={onCancel}>{cancel}</Button>}
        <Submit submit kind={danger ? 'danger' : 'primary'} busy={state.busy}>
          {action}
        </Submit>
      </div>
    </form>
  );
}

function labelOf(form: HTMLFormElement, field: string): string | undefined {
  const control = form.elements.namedItem(field);
  return control instanceof Element ? form.querySelector(`label[for="${control.id}"]`)?.textContent : undefined;
}
