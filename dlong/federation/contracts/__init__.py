"""The steps that a site runs for a coordinator: what each takes, and exactly what it gives back.

Both sides hold each message to these. A step that is not listed here never runs at a site.
"""

from dlong.federation.contracts import marginal, mels, mixed, process, resampling, scan

CONTRACTS = {
    contract.step.name: contract
    for module in (scan, mixed, mels, process, marginal, resampling)
    for contract in module.CONTRACTS
}
