import { render } from 'preact';
import { Reference } from './reference/reference.js';
import { App } from './shell/app.js';
import './styles/index.css';

const root = document.getElementById('app') as HTMLElement;
render(/\/docs\/?$/.test(location.pathname) ? <Reference /> : <App />, root);
