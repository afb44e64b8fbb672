"""On workers, a step that spreads its calls is a graph: it deals them, each is a shard, and it gathers the results."""

from collections.abc import Iterator
from typing import Any

import dagster as dg
from dagster._core.definitions.dependency import DynamicCollectDependencyDefinition

from assets.steps import failing_plainly, materialise, stored_step
from resources.books import BookFiles
from resources.lake import BookStore
from resources.shards import ShardFiles
from rollrate.steps.step import Step
from rollrate.storage.home import Home

_RETRIES = dg.RetryPolicy(max_retries=2)


def fanned_out(step: Step, plain: dg.AssetsDefinition) -> dg.AssetsDefinition:
    """The same assets and checks as the `plain` definition. Data goes through the home, so no op returns any."""
    ins, outs = list(plain.node_def.input_dict), list(plain.node_def.output_dict)

    @dg.op(
        name=f"{step.main}_deal",
        ins={name: dg.In(dg.Nothing) for name in ins},
        out=dg.DynamicOut(dg.Nothing),
        retry_policy=_RETRIES,
    )
    def deal(context: dg.OpExecutionContext, book_files: BookFiles) -> Iterator[dg.DynamicOutput[None]]:
        """Split the work into shards, unless nothing has changed."""
        with failing_plainly(context):
            count = stored_step(step, context, book_files).deal()
        for number in range(count):
            yield dg.DynamicOutput(None, str(number))

    # It does not use `book_files`, but asking for that makes sure that the run still holds the book.
    @dg.op(
        name=f"{step.main}_shard",
        ins={"dealt": dg.In(dg.Nothing)},
        out=dg.Out(dg.Nothing),
        retry_policy=_RETRIES,
    )
    def shard(context: dg.OpExecutionContext, book_files: BookFiles) -> None:
        """Work on one file, or one shard of loans."""
        files = ShardFiles(BookStore(Home.locate(), context.partition_key).root, context.run_id, step.name)
        if not files.dealt():
            context.log.warning(
                "This shard is left for its step to do alone, because it was dealt in another run, or by a worker "
                "with other code or libraries."
            )
            return
        with failing_plainly(context):
            files.make(int(str(context.get_mapping_key())))

    @dg.op(
        name=f"{step.main}_gather",
        ins={"shards": dg.In(dg.Nothing)},
        out={name: dg.Out(dg.Nothing) for name in outs},
    )
    def gather(context: dg.OpExecutionContext, book_files: BookFiles) -> Iterator[Any]:
        """Put the shards' results together, check them and store them."""
        yield from materialise(step, context, book_files)

    dependencies: Any = {
        dg.NodeInvocation(deal.name, "deal"): {},
        dg.NodeInvocation(shard.name, "shard"): {"dealt": dg.DependencyDefinition("deal")},
        dg.NodeInvocation(gather.name, "gather"): {
            "shards": DynamicCollectDependencyDefinition("shard", "result")
        },
    }
    graph = dg.GraphDefinition(
        step.main,
        description=plain.node_def.description,
        node_defs=[deal, shard, gather],
        dependencies=dependencies,
        input_mappings=[
            dg.InputMapping(graph_input_name=name, mapped_node_name="deal", mapped_node_input_name=name)
            for name in ins
        ],
        output_mappings=[dg.OutputMapping(name, "gather", name) for name in outs],
    )
    return dg.AssetsDefinition(
        node_def=graph,
        specs=list(plain.specs),
        keys_by_input_name=plain.keys_by_input_name,
        keys_by_output_name=plain.keys_by_output_name,
        check_specs_by_output_name=plain.check_specs_by_output_name,
    )
